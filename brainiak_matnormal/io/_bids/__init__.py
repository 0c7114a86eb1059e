"""Load a BIDS data set and its fMRIPrep derivatives as one `Study` for each subject."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import naming
from .._study import Study
from .._tables.text import PathLike
from .choice import RunChoice
from .layout import Layout, find_layout
from .subject import SubjectFiles


def load_bids(
    root: PathLike,
    task: str | None = None,
    *,
    derivatives: PathLike | None = None,
    space: str | None = None,
    subjects: Sequence[str] | str | None = None,
    sessions: Sequence[str] | str | None = None,
    mask: Any = None,
    entities: Mapping[str, Any] | None = None,
    exclude: Sequence[PathLike] | PathLike | None = None,
    **options: Any,
) -> Mapping[str, Study]:
    """Find each subject's preprocessed runs, with their masks, confounds and events.

    Parameters
    ----------
    root : path
        The raw BIDS data set, which holds the events files.
    task : str, optional
        Required if the data set has several tasks; the error then lists them.
    derivatives : path, optional
        fMRIPrep's output folder, by default ``derivatives/fmriprep`` in `root`.
    space : str, optional
        As in fMRIPrep's ``--output-spaces``, such as "T1w" or "MNI152NLin2009cAsym:res-2".
        Required if the runs are available in several spaces; the error then lists them.
    subjects, sessions : list of str, optional
        Labels, with or without "sub-" or "ses-". A subject's sessions are combined into one study.
    mask : path or image, optional
        In a path, ``{subject}`` is replaced by each subject's label. The default is the
        intersection of the runs' brain masks.
    entities : dict, optional
        Take only the runs with these BIDS entities, as in ``{"acq": "fast", "run": [1, 2]}``.
    exclude : list of str or paths, optional
        Runs to leave out: entities such as "sub-03_run-2", patterns for their file names, or a
        text file with one of those on each line.
    **options
        Passed to `load_study`, such as `confound_strategy` and `high_pass`.

    Returns
    -------
    mapping of label to Study
        A study is read from disk each time that it is looked up, so only one subject needs to be
        in memory at a time.
    """
    layout = find_layout(
        root=Path(root).expanduser(),
        derivatives=None if derivatives is None else Path(derivatives).expanduser(),
        task=task,
        space=space,
        subjects=_as_labels(subjects),
        sessions=_as_labels(sessions),
        choice=RunChoice.of(entities, exclude),
    )
    return _Studies(layout, options | {"mask": mask})


def _as_labels(labels: Sequence[str] | str | None) -> list[str] | None:
    if labels is None:
        return None
    return [str(label) for label in np.ravel(labels)]


class _Studies(Mapping[str, Study]):
    """A mapping from subject labels to studies, which loads a study when it is looked up."""

    def __init__(self, layout: Layout, options: dict[str, Any]) -> None:
        self._layout = layout
        self._options = options

    def __getitem__(self, label: str) -> Study:
        if label not in self:
            raise KeyError(label)
        label = label.removeprefix("sub-")
        with naming(f"sub-{label}"):
            return SubjectFiles.of(self._layout, label).load(**self._options)

    def __contains__(self, label: object) -> bool:
        return isinstance(label, str) and label.removeprefix("sub-") in self._layout.images

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.images)

    def __len__(self) -> int:
        return len(self._layout.images)

    def __repr__(self) -> str:
        return f"<{len(self)} subjects of task {self._layout.task} in {self._layout.space}>"
