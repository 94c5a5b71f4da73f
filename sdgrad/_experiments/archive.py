"""The folder that `sdgrad reproduce` writes to, and resumes from.

settings.json        the format's version, the size and the seed
trials/CURVE.jsonl   a line of the curve's settings, then a line for each finished trial
NAME.png, .csv, .json   each figure, its numbers, and its settings
"""

import csv
import json
import pathlib
from collections.abc import Callable
from typing import Any

FORMAT = 2
# Format 1 tuned no averaging: its baseline ended every stage at the mean of its iterates.
_WINDOWS_OF_FORMAT_1 = {"first_window": 1.0, "second_window": 1.0}


class FolderError(ValueError):
    """The folder holds something else."""


def _write(path: pathlib.Path, text: str) -> None:
    draft = path.with_name(path.name + ".part")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


def _require_same(path: pathlib.Path, text: str, given: dict[str, Any]) -> dict[str, Any]:
    try:
        saved = dict(json.loads(text))
        version = int(saved["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise FolderError(f"{path} is not one of sdgrad's files; choose another --out.") from error
    if version > FORMAT:
        raise FolderError(
            f"{path} has format version {version}, but this sdgrad reads up to {FORMAT}; upgrade "
            "sdgrad, or choose another --out."
        )
    for name, value in given.items():
        if saved.get(name) != value:
            raise FolderError(
                f"{path} was made with {name} {saved.get(name)}, not {value}; repeat the original "
                "command, or choose another --out."
            )
    return saved


class Archive:
    def __init__(self, folder: pathlib.Path, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, settings
        path = folder / "settings.json"
        if path.exists():
            _require_same(path, path.read_text(encoding="utf-8"), settings)
        (folder / "trials").mkdir(parents=True, exist_ok=True)
        if not path.exists():
            _write(path, json.dumps({"format": FORMAT} | settings, indent=2) + "\n")

    def _path(self, curve: str) -> pathlib.Path:
        return self.folder / "trials" / f"{curve}.jsonl"

    def open_curve(
        self, curve: str, settings: dict[str, Any], tune: Callable[[], Any]
    ) -> tuple[Any, list[Any]]:
        """A curve's tuned values, found once and then kept, and its finished trials."""
        path = self._path(curve)
        if not path.exists():
            _write(path, json.dumps({"format": FORMAT, "tuned": tune()} | settings) + "\n")
        header, *lines, unfinished = path.read_text(encoding="utf-8").split("\n")
        saved = _require_same(path, header, settings)
        if unfinished:
            _write(path, "\n".join([header, *lines, ""]))
        tuned = saved["tuned"]
        if tuned is not None and saved["format"] == 1:
            tuned |= _WINDOWS_OF_FORMAT_1
            print(f"{path} holds a baseline whose averaging was not tuned; delete it to retune.")
        return tuned, [json.loads(line) for line in lines]

    def add_trial(self, curve: str, trial: Any) -> None:
        with self._path(curve).open("a", encoding="utf-8") as file:
            file.write(json.dumps(trial) + "\n")

    def write_figure(self, name: str, rows: list[dict[str, Any]], settings: dict[str, Any]) -> None:
        with (self.folder / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            for row in rows:
                writer.writerow(
                    {k: f"{v:.6g}" if isinstance(v, float) else v for k, v in row.items()}
                )
        content = {"format": FORMAT, "figure": name} | self.settings | settings
        _write(
            self.folder / f"{name}.json", json.dumps(content, indent=1, ensure_ascii=False) + "\n"
        )
