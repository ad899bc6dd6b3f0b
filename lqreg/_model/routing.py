"""Follow the metadata requests of an estimator that is called inside its wrappers.

scikit-learn's routing lets an estimator ask for an argument under another name, its alias, or
decline it. A request is that alias, True for the argument's own name, False, or None if unset.
"""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, Self

from sklearn import get_config
from sklearn.utils import Bunch
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object

from lqreg._model.fitted import FittedModel
from lqreg._typing import Data
from lqreg._warnings import warn
from lqreg.exceptions import DataWarning

_NAMES = ("groups", "time", "offset", "observed", "sample_weight")
# A name this like one of those, by difflib's ratio, is a slip of a letter or two.
_NEAR_MISS = 0.9

Aliases = Mapping[str, str | bool]


def is_routing_on() -> bool:
    return bool(get_config()["enable_metadata_routing"])


class OpenRequest(MetadataRequest):
    """A request for lqreg's own metadata, that also accepts whatever else is on offer.

    scikit-learn routes to a scorer before the scorer has met the estimator, so it cannot name
    the aliases that the estimator and its transformers use.
    """

    def __init__(self, owner: str, aliases: Aliases) -> None:
        super().__init__(owner=owner)
        self.aliases = aliases
        other_names = [alias for alias in aliases.values() if isinstance(alias, str)]
        for name in [*_NAMES, *other_names]:
            self.score.add_request(param=name, alias=True)

    def __sklearn_clone__(self) -> Self:
        return type(self)(self.owner, self.aliases)

    def _route_params(self, *, params: Mapping[str, Any], method: str, **_: Any) -> Bunch:
        # scikit-learn has no public way to ask for everything, so this overrides a private method.
        # A test guards it. Were it no longer called, the scorer would still get the names above.
        return Bunch(**params) if method == "score" else Bunch()


def check_spelling(estimator: Any, metadata: Mapping[str, Data], aliases: Aliases) -> None:
    """Under routing a scorer is offered everything, so only near misses can be refused."""
    for name in metadata.keys() - {*_NAMES, *aliases.values()}:
        near_misses = difflib.get_close_matches(name, _NAMES, n=1, cutoff=_NEAR_MISS)
        if near_misses and not _is_asked_for(estimator, name):
            raise TypeError(
                f"The scorer got {name!r}, which nothing asks for. Did you mean {near_misses[0]!r}?"
            )


def for_scoring(
    estimator: Any, fit: FittedModel, metadata: Mapping[str, Data], aliases: Aliases
) -> dict[str, Data]:
    """The weights, and what the estimator's ``score`` takes, under their own names.

    Groups may be there for the splitter alone, so a model gets only what it has a use for.
    """
    wanted = (*fit.metadata, *fit.response_metadata, "sample_weight")
    if "observed" in metadata and "observed" not in wanted:
        raise TypeError(
            f"The scorer got a censoring flag, but {fit.reader.owner} takes every value as "
            "observed. Use CensoredQuantileRegressor or DebiasedQuantileMixedRegressor."
        )
    if not is_routing_on():
        unknown = [name for name in metadata if name not in _NAMES]
        if unknown:
            raise TypeError(f"The scorer takes {', '.join(_NAMES)}; got {unknown[0]!r}.")
        return {name: metadata[name] for name in wanted if name in metadata}

    # The scorer's own choices override the estimator's.
    scorers_choices = {name: alias for name, alias in aliases.items() if alias not in (None, True)}
    choices = _choices(estimator, ("predict", "score")) | scorers_choices
    given = {}
    for name in wanted:
        source = choices.get(name, name)
        if not isinstance(source, str):  # declined
            continue
        if source in metadata:
            given[name] = metadata[source]
        elif source != name:
            _report_missing_alias(name, source, metadata)
    return given


def for_final_step(
    wrapper: Any, estimator: Any, methods: Sequence[str], metadata: Mapping[str, Any]
) -> dict[str, Any]:
    """The keywords for the estimator inside a wrapper, from those that were given to the wrapper.

    Aliases for these ``methods`` become the estimator's own names. What it declines, and what only
    the wrapper's other steps ask for, is left out. Options such as ``kind`` pass as they are.
    """
    if wrapper is estimator or not is_routing_on():
        return dict(metadata)

    choices = _choices(estimator, methods)
    # Even an unset request counts, since a scaler asks for weights by default in scikit-learn 1.10.
    routing = get_routing_for_object(estimator)
    arguments = {name for method in methods for name in getattr(routing, method).requests}
    given = {}
    for name, values in metadata.items():
        is_declined = choices.get(name) is False
        is_renamed = name in choices or name in choices.values()
        takes_own_name = not is_renamed and name in arguments
        is_for_another_use = _is_asked_for(wrapper, name) and not takes_own_name
        if not (is_declined or is_for_another_use):
            given[name] = values
    for name, source in choices.items():
        if isinstance(source, str) and source in metadata:
            given[name] = metadata[source]
    return given


def _choices(estimator: Any, methods: Sequence[str]) -> dict[str, str | bool]:
    """The alias, or False, of each argument for which one is set. The first method's counts.

    True is lqreg's default, so a choice that was made for any of the methods overrides it.
    """
    routing = get_routing_for_object(estimator)
    choices: dict[str, str | bool] = {}
    for method in methods:
        for name, request in getattr(routing, method).requests.items():
            if request not in (None, True, name):
                choices.setdefault(name, request)
    return choices


def _is_asked_for(estimator: Any, name: str) -> bool:
    """Whether the estimator, or any step of it, takes metadata that is passed under this name."""
    routing = get_routing_for_object(estimator)
    return any(routing.consumes(method, [name]) for method in ("fit", "predict", "score"))


def _report_missing_alias(name: str, alias: str, metadata: Mapping[str, Data]) -> None:
    """Speak up when an alias did not arrive, unless the model itself will miss the values."""
    remedy = (
        "Among several scorers, or in cross_val_score, use "
        f"scorer.set_score_request({name}={alias!r})."
    )
    if name in metadata:  # these are other values, such as the splitter's groups
        raise ValueError(
            f"The estimator takes {name} under the name {alias!r}, which the scorer did not "
            f"get. {remedy}"
        )
    if name == "sample_weight":
        warn(
            f"The estimator takes its weights under the name {alias!r}, which the scorer did "
            f"not get, so the score is unweighted. {remedy}",
            DataWarning,
        )
