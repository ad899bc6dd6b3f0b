"""Every section by name. To add one, list it in its script's ``SECTIONS`` and mark its region."""

from benchmarks import (
    additive,
    assumptions,
    calibration,
    censored,
    censored_groups,
    centiles,
    classes,
    cliffs,
    clusters,
    debiased,
    debiased_speed,
    factors,
    forecasts,
    growth,
    integration,
    intervals,
    limitations,
    mixture_speed,
    real_errors,
    real_panels,
    row_kinds,
    search_accuracy,
    speed,
    surveys,
    transitions,
)

SCRIPTS = (
    speed,
    cliffs,
    growth,
    debiased,
    debiased_speed,
    assumptions,
    factors,
    additive,
    censored,
    censored_groups,
    mixture_speed,
    classes,
    transitions,
    calibration,
    row_kinds,
    real_panels,
    forecasts,
    centiles,
    intervals,
    real_errors,
    clusters,
    surveys,
    search_accuracy,
    integration,
    limitations,
)
SECTIONS = {name: section for script in SCRIPTS for name, section in script.SECTIONS.items()}
GROUPS = {
    "timed": [name for name, section in SECTIONS.items() if section.timed],
    "statistical": [name for name, section in SECTIONS.items() if not section.timed],
    "real-panels": list(real_panels.SECTIONS),
}


def select(words: list[str]) -> list[str]:
    """The sections that these names and groups stand for, each once; all if there are none."""
    names = [name for word in words or SECTIONS for name in GROUPS.get(word, [word])]
    unknown = [name for name in names if name not in SECTIONS]
    if unknown:
        raise LookupError(f"there is no section {', '.join(unknown)}; --help lists them")
    return list(dict.fromkeys(names))
