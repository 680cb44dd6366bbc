"""States with given findings, for testing the steps of the check without a run."""

import numpy as np


def changed(record, fields):
    """With those of the fields that it has, in its own types."""
    own = {name: getattr(record, name) for name in fields if name in record._fields}
    return record._replace(**{name: np.asarray(fields[name], old.dtype)[()] for name, old in own.items()})


def with_fields(state, fields):
    """Each field is set in the state, its marks, its findings and the steps of its check, wherever it exists."""
    steps = {name: changed(getattr(state.check, name), fields) for name in ("survey", "probes", "scouts")}
    parts = {name: changed(getattr(state, name), fields) for name in ("findings", "marks")}
    assert set(fields) <= {name for part in (state, *steps.values(), *parts.values()) for name in part._fields}
    return changed(state, fields)._replace(**parts).with_check(**steps)
