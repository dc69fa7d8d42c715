"""The settings to try after each warning. They are those that the campaign's method reads."""

from hpcda.verification.results import Results

COLLAPSE = "Raise filter.n_eff (or filter.n_eff_share), or filter.particles."
REJECTIONS = (
    "Check their units and positions with `hpcda observations FILE`. If they are right, "
    "raise observations.quality.threshold or observations.quality.errors."
)
_SPREAD = {
    "resample": "Raise filter.n_eff (or filter.n_eff_share) or filter.particles",
    "kalman": "Raise filter.relaxation or filter.particles, or lower filter.radius",
    "none": "Raise sampler.steps",
}
_DIVERGENCE = {
    "resample": 'Raise filter.particles, or set filter.method = "hybrid".',
    "kalman": "Lower filter.radius, or raise filter.relaxation or filter.particles.",
    "none": 'Set filter.method = "hybrid", which also corrects the parents.',
}


def for_spread(results: Results) -> str:
    if not results.assimilates:
        return "Raise sampler.steps, or start from an ensemble with more spread."
    return f"{_SPREAD[results.kind.update]}; or give the observations a larger error."


def for_divergence(results: Results) -> str:
    guidance = " Raise sampler.steps or sampler.iterations, so that the guidance holds."
    return (
        _DIVERGENCE[results.kind.update]
        + guidance * results.kind.guided
        + " Observe more, and check the observations' units and errors."
    )


def for_non_finite(results: Results) -> str:
    error = " or the observation error" * (results.kind.guided and results.assimilates)
    rounded = results.settings["model"]["precision"] != "float32"
    return f"Raise sampler.steps{error}" + ', or set model.precision = "float32"' * rounded + "."
