"""A folder's record of the user's functions that filled it.

A fingerprint cannot show that a function is unchanged, since it does not see everything. Nor does another fingerprint
show that the results differ. It only decides how much of the stored work is run again to find out.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

from ispac.files.store import FINGERPRINTS, OtherVersionError
from ispac.formats.output import MANIFEST, write_json
from ispac.formats.text import read_json
from ispac.plugins import Plugin

OWN_STATE = "changes as it runs"  # in place of the digest of a counter, a cache or a log, which is no edit
MOST_NAMED = 3  # edits in a message


def _differing(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    return [name for name in {**one, **other} if one.get(name) != other.get(name)]


class Versions:
    """The fingerprints that a folder's manifest holds, beside those of the user's ``plugins`` as they are now."""

    def __init__(self, folder: Path, plugins: Iterable[Plugin]) -> None:
        self.folder = folder
        self.changed_files: list[str] = []  # during this run
        self._manifest = read_json(folder / MANIFEST)
        self._stored: dict[str, dict[str, str]] = self._manifest.get(FINGERPRINTS, {})
        self._plugins = {plugin.title: plugin for plugin in plugins}
        self._now = {title: plugin.fingerprint() for title, plugin in self._plugins.items()}
        for title, now in self._now.items():
            now |= {name: OWN_STATE for name, digest in self._stored.get(title, {}).items() if digest == OWN_STATE}

    @property
    def is_of_earlier_release(self) -> bool:
        """Such a folder has no fingerprints, and its shards may stem from several versions of a function."""
        return FINGERPRINTS not in self._manifest

    def edits(self, plugin: Plugin) -> list[str]:
        """The names of the functions, variables and files that are seen to have changed."""
        if plugin.title in self._stored:
            changed = _differing(self._stored[plugin.title], self._now[plugin.title])
            return [name or plugin.name for name in changed]
        source_digest = self._manifest.get("code", {}).get(plugin.name)
        return [] if source_digest is None or source_digest == plugin.source_digest() else [plugin.name]

    def refusal(self, plugins: Iterable[Plugin], evidence: str) -> OtherVersionError:
        """For stored work that these ``plugins`` made together, and do not give again."""
        plugins = list(plugins)
        suspects = [plugin for plugin in plugins if self.edits(plugin)] or plugins
        edits = list(dict.fromkeys(name for plugin in suspects for name in self.edits(plugin)))
        cause = "Something that it calls or reads must have changed"
        if self.changed_files:
            cause = f"Changed during the run: {', '.join(self.changed_files[:MOST_NAMED])}"
        elif edits:
            cause = f"Changed since then: {', '.join(edits[:MOST_NAMED])}"
        names = " or ".join(plugin.name for plugin in suspects)
        return OtherVersionError(f"{self.folder} holds the results of another version of {names}: {evidence}. {cause}")

    def record(self) -> None:
        """Once the stored work has passed its check, it counts as the work of the present versions."""
        self._stored = self._now
        if self._now:
            self._manifest[FINGERPRINTS] = self._now
            write_json(self.folder / MANIFEST, self._manifest)

    def record_own_state(self) -> None:
        """After the functions have run. What they changed themselves will not count as an edit.

        A file that has changed may be their log, but the user may also have edited it, so it joins ``changed_files``.
        """
        found_more = False
        for title, plugin in self._plugins.items():
            now = self._now[title]
            for name in _differing(now, plugin.fingerprint()):
                if now.get(name) == OWN_STATE:
                    continue
                found_more = True
                now[name] = OWN_STATE
                if not name.isidentifier() and Path(name).is_file():
                    self.changed_files.append(name)
        if found_more:
            self.record()
