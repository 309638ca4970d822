"""Fails if a program written against a release would no longer run. Griffe compares the two."""

import sys

import griffe

RELEASES = ["7f07d0c"]
# Only models make these, and no release has documented their constructors.
UNDOCUMENTED = {
    f"{name}.__init__" for name in ("BlockEstimates", "BlockFit", "CellFit", "Fit", "UnitFit")
}


def public(package: griffe.Object | griffe.Alias) -> griffe.Module:
    """The names in `smallarea.__all__`. The packages below it are no part of the interface."""
    exported = griffe.Module("smallarea")
    exported.exports = [str(name) for name in package.exports or []]
    exported.members.update({name: package.members[name] for name in exported.exports})
    return exported


def main() -> int:
    current = public(griffe.load("smallarea", search_paths=["python"], resolve_aliases=True))
    broken = []
    for release in RELEASES:
        released = griffe.load_git(
            "smallarea", ref=release, search_paths=["python"], resolve_aliases=True
        )
        broken += [
            f"Since {release}: {each.explain()}"
            for each in griffe.find_breaking_changes(public(released), current)
            if ".".join(each.obj.path.split(".")[-2:]) not in UNDOCUMENTED
        ]
    print(*broken or ["The released interface is kept."], sep="\n")
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
