"""What to tell the user whose campaign needs a GPU, and has none."""

from hpcda.campaign.estimate.gpu.compiler import has_compiler
from hpcda.campaign.inputs import Inputs
from hpcda.campaign.inputs.loaders import GenCastLoader
from hpcda.models.gencast.settings import Architecture
from hpcda.parallel.gpus import installed_gpus


def cpu_warning(inputs: Inputs, platform: str) -> list[str]:
    """A line for the log, if a network as wide as the official ones is about to run on CPUs."""
    loader = inputs.loader
    is_large = isinstance(loader, GenCastLoader) and loader.architecture.width >= Architecture.width
    if platform != "cpu" or not is_large:
        return []
    if not has_compiler():
        fix = "For an NVIDIA GPU, install the cuda extra: pip install '.[cuda]' in hpcda's folder"
    elif installed_gpus():
        fix = "JAX does not use this machine's GPU: check nvidia-smi, and unset JAX_PLATFORMS"
    else:
        fix = "The cuda extra is installed, but this machine shows no NVIDIA GPU"
    return [f"Warning: this runs on the CPU, where so large a model can take days. {fix}."]
