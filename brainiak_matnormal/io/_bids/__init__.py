"""A BIDS folder as a study for each subject."""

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
        The raw data, which hold the events.
    task : str, optional
        Needed if there are several, as is `space`; the error lists them.
    derivatives : path, optional
        fMRIPrep's folder, by default ``derivatives/fmriprep`` in `root`.
    space : str, optional
        As in fMRIPrep's ``--output-spaces``, such as "T1w" or "MNI152NLin2009cAsym:res-2".
    subjects, sessions : list of str, optional
        Labels, with or without "sub-" or "ses-". A subject's sessions make one study.
    mask : path or image, optional
        In a path, ``{subject}`` stands for each label. By default it is what the runs' brain masks
        have in common.
    entities : dict, optional
        Take only the runs with these labels, as in ``{"acq": "fast", "run": [1, 2]}``.
    exclude : list of str or paths, optional
        Runs to leave out: entities such as "sub-03_run-2", patterns for their files' names, or a
        text file with one of those on each line.
    **options
        Those of `load_study`, such as `confound_strategy` and `high_pass`.

    Returns
    -------
    mapping of label to Study
        A study is read each time that it is looked up, so memory need hold only one.
    """
    folders = (
        Path(root).expanduser(),
        None if derivatives is None else Path(derivatives).expanduser(),
    )
    given, chosen = (
        None if x is None else list(map(str, np.ravel(x))) for x in (subjects, sessions)
    )
    layout = find_layout(*folders, task, space, given, chosen, RunChoice.of(entities, exclude))
    return _Studies(layout, options | {"mask": mask})


class _Studies(Mapping[str, Study]):
    def __init__(self, layout: Layout, options: dict[str, Any]) -> None:
        self._layout = layout
        self._options = options

    def __getitem__(self, label: str) -> Study:
        if label not in self:
            raise KeyError(label)
        with naming(f"sub-{(label := label.removeprefix('sub-'))}"):
            return SubjectFiles.of(self._layout, label).load(**self._options)

    def __contains__(self, label: object) -> bool:
        return isinstance(label, str) and label.removeprefix("sub-") in self._layout.images

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.images)

    def __len__(self) -> int:
        return len(self._layout.images)

    def __repr__(self) -> str:
        return f"<{len(self)} subjects of task {self._layout.task} in {self._layout.space}>"
