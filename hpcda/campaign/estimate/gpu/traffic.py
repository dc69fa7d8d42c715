"""The kernels of a compiled program, and the bytes that they move, from its text.

A kernel reads each operand and writes each result once. Of an operand that it only slices or
gathers from, it reads what it takes; of one that it updates in place, it moves what it changes.
A loop counts as often as it runs, and a conditional as its dearest branch.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

from hpcda.campaign.estimate.cost import UnknownCost

_HEADER = re.compile(r"(ENTRY )?%(\S+) .*\{$")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
_NAME = re.compile(r"%([\w.-]+)")
_COLLECTIVE = re.compile(r"(?!.*-done)((ragged-)?all-|collective-|reduce-scatter|send|recv)")
_FREE = {
    *("add-dependency", "after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier"),
    *("parameter", "tuple"),
}
_TAKING = {"dynamic-slice", "gather", "slice"}
_UPDATING = {"dynamic-update-slice": 1, "scatter": 2}  # the operand that has the new values


@dataclass(frozen=True)
class Traffic:
    """`bytes` is by the kind of kernel: "products", "other", or a Pallas kernel's name."""

    bytes: Counter[str] = field(default_factory=Counter)
    kernels: int = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(self.bytes + other.bytes, self.kernels + other.kernels)

    def __mul__(self, times: int) -> "Traffic":
        moved = Counter({kind: size * times for kind, size in self.bytes.items()})
        return Traffic(moved, self.kernels * times)


class _Instruction(NamedTuple):
    name: str
    sizes: list[int]
    opcode: str
    operands: list[str]
    attributes: str
    parameter: int | None

    def called(self, keys: str) -> list[str]:
        found = re.findall(rf"\b(?:{keys})=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return _NAME.findall(" ".join(found))


_Computation = dict[str, _Instruction]  # the root is also under ""


def count_traffic(text: str, pallas: Mapping[str, int]) -> Traffic:
    """`pallas` has what a call of each Pallas kernel loads and stores, which the text hides."""
    computations = _parse(text)

    @cache
    def of_computation(name: str) -> Traffic:
        steps = computations[name]
        return sum((of_step(step, steps) for key, step in steps.items() if key), Traffic())

    def of_step(step: _Instruction, steps: _Computation) -> Traffic:
        if step.opcode in _FREE or step.opcode.endswith("-done"):
            return Traffic()
        if step.opcode == "while":
            return sum(map(of_computation, step.called("body|condition")), Traffic()) * _trips(step)
        if step.opcode in ("conditional", "call", "async-start"):
            keys = "branch_computations|true_computation|false_computation|to_apply|calls"
            return max(
                map(of_computation, step.called(keys)), key=lambda branch: branch.bytes.total()
            )
        return Traffic(Counter(_kernel_bytes(step, steps, computations, pallas)), kernels=1)

    return of_computation("")


def count_collectives(text: str) -> int:
    """The places in the program where devices communicate."""
    found = map(_INSTRUCTION.match, text.splitlines())
    return sum(bool(step and _COLLECTIVE.match(step[4])) for step in found)


def _parse(text: str) -> dict[str, _Computation]:
    """The entry is also under ""."""
    computations: dict[str, _Computation] = {}
    for line in text.splitlines():
        if header := _HEADER.match(line):
            steps = computations[header[2]] = {}
            if header[1]:
                computations[""] = steps
        elif found := _INSTRUCTION.match(line):
            root, name, shape, opcode, operands, attributes = found.groups("")
            number = int(operands) if opcode == "parameter" else None
            sizes = [_array_bytes(*array) for array in _ARRAY.findall(shape)]
            steps[name] = _Instruction(
                name, sizes, opcode, _NAME.findall(operands), attributes, number
            )
            if root:
                steps[""] = steps[name]
    return computations


def _array_bytes(bits: str, shape: str) -> int:
    return math.prod(int(size) for size in shape.split(",") if size) * int(bits or 8) // 8


def _trips(loop: _Instruction) -> int:
    if not (known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.attributes)):
        raise UnknownCost("The cost of a while loop is not known before it runs.")
    return int(known[1])


def _kernel_bytes(
    kernel: _Instruction,
    steps: _Computation,
    computations: Mapping[str, _Computation],
    pallas: Mapping[str, int],
) -> dict[str, int]:
    if kernel.opcode == "fusion":
        fused = computations[kernel.called("calls")[0]]
        multiplies = any(step.opcode == "dot" or _is_cublas(step) for step in fused.values())
        return {"products" if multiplies else "other": _fused_bytes(fused)}
    read = sum(_read(kernel, place, steps) for place in range(len(kernel.operands)))
    moved = read + _written(kernel, steps)
    if "xla.gpu.triton" in kernel.attributes or "triton_kernel_call" in kernel.attributes:
        name = re.findall(r'\bname = "(\w+)"', kernel.attributes)[0]
        return {name: max(moved, pallas[name])}
    return {"products" if _is_cublas(kernel) else "other": moved}


def _fused_bytes(steps: _Computation) -> int:
    uses = defaultdict(list)
    for step in (step for key, step in steps.items() if key):
        for place, operand in enumerate(step.operands):
            uses[operand].append((step, place))

    def needed(value: _Instruction) -> int:
        """What the fusion reads, so that it has all that it uses of this value."""
        whole, taken = sum(value.sizes), 0
        for user, place in uses[value.name]:
            part = _read(user, place, steps)
            if part == whole and user.opcode in ("bitcast", "convert") and uses[user.name]:
                part = needed(user) * whole // max(sum(user.sizes), 1)
            taken += part
        return min(whole, taken)

    parameters = (step for key, step in steps.items() if key and step.parameter is not None)
    return sum(map(needed, parameters)) + _written(steps[""], steps)


def _read(step: _Instruction, place: int, steps: _Computation) -> int:
    whole = sum(steps[step.operands[place]].sizes)
    if place == 0 and step.opcode in _TAKING:
        return min(whole, sum(step.sizes))
    if place == 0 and step.opcode in _UPDATING:
        return min(whole, _written(step, steps)) if step.opcode == "scatter" else 0
    return whole


def _written(step: _Instruction, steps: _Computation) -> int:
    if step.opcode in ("tuple", "bitcast"):
        return sum(_written(steps[operand], steps) for operand in step.operands)
    if step.opcode in _UPDATING:
        return sum(steps[step.operands[_UPDATING[step.opcode]]].sizes)
    return step.sizes[0] if _is_cublas(step) else sum(step.sizes)  # less cuBLAS's scratch space


def _is_cublas(step: _Instruction) -> bool:
    return 'custom_call_target="__cublas' in step.attributes
