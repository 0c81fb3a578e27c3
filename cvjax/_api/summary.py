"""A table of posterior means, standard deviations and quantiles."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from cvjax._api.posterior import Function, for_one_question
from cvjax._api.reading import read
from cvjax._methods.base import AbstractMethod
from cvjax._methods.splits import AbstractSplit


def summary(
    run: Any,
    /,
    *model_args: Any,
    var_names: str | Sequence[str] | None = None,
    filter_vars: Literal["like", "regex"] | None = None,
    derived: Mapping[str, Any] | Function | None = None,
    quantiles: float | Sequence[float] | None = None,
    method: AbstractMethod | None = None,
    split: AbstractSplit | None = None,
    key: Any = None,
    fallback: bool = True,
    sensitivity: bool | str | Sequence[str] = False,
    hdi_prob: float | None = None,
    coords: Mapping[str, Any] | None = None,
    kind: Literal["all", "stats", "diagnostics"] | None = None,
    **model_kwargs: Any,
) -> Any:
    """Summarise a finished run as a pandas table like ArviZ's, with a row for each scalar.

    The columns are `mean`, `sd`, `mcse_mean` and `mcse_sd`; the same four with `plain_` in front;
    the `variance_reduction` of the mean; `r_hat`; `ess`, the number of independent draws that the
    controlled mean is worth; and `tail_k` and `tail_k_sd`, the tail indices of the mean and the sd.

    `fallback` is 1 where a failed check replaced any of a row's estimates by plain ones. Each
    finding adds a column under its name, which is 1 in the rows concerned, and `attrs["findings"]`
    lists them. If the model or its scores failed, a last column `failed_check` names the cause.

    The row of an angle has its circular mean and sd, and its quantiles lie within half a turn of
    that mean.

    Args:
        run: A NumPyro `MCMC`; a trace in ArviZ's form, or its file; CmdStan's files, their folder
            or a CmdStanPy fit; plain draws; or a `cvjax.interop.Run`.
        model_args: For an `MCMC`, the model's arguments. For a trace, its PyMC or bambi model, or
            its NumPyro model followed by that model's arguments. For plain draws, the log-density.
        var_names: The variables to report. A name that starts with `~` is left out.
        filter_vars: Read `var_names` as parts of names, or as regular expressions.
        derived: More quantities, by name: functions of one draw of the constrained variables, or
            their stored values. One function that returns a dictionary works too. All are reported,
            unless `var_names` names some of them.
        quantiles: Levels between 0 and 1. Each adds columns such as `q5`, `mcse_q5`, `plain_q5`
            and `plain_mcse_q5`.
        method: As for `estimate`.
        split: As for `estimate`.
        key: As for `estimate`.
        fallback: Whether a failed check of the model or its scores gives the plain estimates.
        sensitivity: For NumPyro and PyMC, add `prior_shift`, `likelihood_shift` and their `mcse_`
            columns: the derivatives of each mean with respect to a power on the prior and on the
            likelihood, in sds. Pass names to choose the sites that count as the prior.
        hdi_prob: The mass of a highest-density interval. For 0.9 it adds `hdi_5%` and `hdi_95%`,
            with their `mcse_` and `plain_` columns.
        coords: A dictionary from the names of dimensions to the labels to report.
        kind: `"stats"` keeps only the estimates and any findings, and sets `hdi_prob=0.94` unless
            you ask for another interval. `"diagnostics"` adds the raw chains' `ess_bulk` and
            `ess_tail` to the full table.
        model_kwargs: For NumPyro, the model's keyword arguments. For Stan with no diagnostic files,
            the executable as `model`, and its `data`. For plain draws, `score`, `chains`,
            `log_weights`, `diverging` and `period`. Any run also takes `superchains`, as for
            `estimate`, which makes `r_hat` nested R-hat.

    Returns:
        A `pandas.DataFrame`, indexed by the names of the quantities.

    Example:
        ```python
        table = cvjax.summary(draws, logdensity, quantiles=[0.05, 0.95])
        ```
    """
    ours = {"var_names": var_names, "filter_vars": filter_vars, "derived": derived}
    ours |= {"quantiles": quantiles, "method": method, "split": split, "key": key}
    ours |= {"fallback": fallback, "sensitivity": sensitivity}
    ours |= {"hdi_prob": hdi_prob, "coords": coords, "kind": kind}
    source, ours = read(run, model_args, model_kwargs, ours)
    return for_one_question(source, **ours).summary()
