"""Runs the checks on one draw's batches, and collects their statistics in one table."""

import copy
from collections.abc import Sequence

import numpy as np

from ssm_dcc._types import Array
from ssm_dcc._validation.checks.interface import Batch, Check
from ssm_dcc._validation.totals import CheckTotals

DIGITS = 10
"""Statistics of residuals are rounded, so that one that cannot vary does not rank by its error."""


class StatisticsTable:
    def __init__(self, checks: Sequence[Check]) -> None:
        self._checks = [copy.copy(check) for check in checks]
        self._rows: list[Array] = []

    def see_reference(self, z: Array) -> None:
        for check in self._checks:
            check.see_reference(z)

    def add(self, batch: Batch) -> None:
        self._rows.append(np.hstack([_columns(check, batch) for check in self._checks]))

    def totals(self) -> CheckTotals:
        values = np.vstack(self._rows)
        # An undefined value ties with the observed one, which speaks neither for nor against.
        is_undefined = np.isnan(values)
        values = np.where(is_undefined, np.nan_to_num(values[0]), values)
        details = {
            f"{check.name}.{name}": array[None]
            for check in self._checks
            for name, array in check.details().items()
        }
        return CheckTotals(values[None], details, is_undefined.sum(axis=0))


def _columns(check: Check, batch: Batch) -> Array:
    """(data set, column), in the order of `registry.columns_of`."""
    computed = check.compute(batch)
    columns = []
    for statistic in check.statistics:
        width = batch.data.shape[2] if statistic.by_component else 1
        values = np.asarray(computed[statistic], float)
        if values.size != len(batch.data) * width or len(values) != len(batch.data):
            raise ValueError(
                f"The statistic {statistic.name!r} has shape {values.shape}, and not "
                f"{(len(batch.data), width)}. Give it one value for each data set, and for each "
                "component if it is `by_component`."
            )
        columns.append(values.reshape(len(batch.data), width))
    table = np.hstack(columns)
    return np.round(table, DIGITS) if check.needs else table
