"""Fails if a program written against a release would no longer run. Griffe compares the two."""

import sys

import griffe

RELEASES = ["7f07d0c"]
# Only models make these, and no release has documented their constructors.
UNDOCUMENTED = {
    f"{name}.__init__" for name in ("BlockEstimates", "BlockFit", "CellFit", "Fit", "UnitFit")
}


def resolved(member: griffe.Object | griffe.Alias) -> griffe.Object:
    """Griffe stops comparing at an alias of an alias, so every alias is resolved first."""
    target = member.final_target if isinstance(member, griffe.Alias) else member
    if isinstance(target, griffe.Class):
        whole = griffe.Class(target.name, parent=target.parent)
        whole.members.update({name: resolved(each) for name, each in target.all_members.items()})
        return whole
    return target


def public(package: griffe.Object | griffe.Alias) -> griffe.Module:
    """The names in `smallarea.__all__`. The packages below it are no part of the interface."""
    exported = griffe.Module("smallarea")
    for name in map(str, package.exports or []):
        member = exported.members[name] = resolved(package.members[name])
        member.public = True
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
