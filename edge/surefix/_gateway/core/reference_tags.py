"""Running coverage, measured on tags that stay at known positions."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any

from surefix._feeds import ReferenceTag
from surefix._geometry import Frame
from surefix._locate import FixRecord
from surefix._signals import receiver_key

_FIXES_KEPT = 1000  # of each tag: about an hour's


class ReferenceTags:
    """Counts how often each reference tag is inside its circle. `tags` gives their places, by public name."""

    def __init__(self, tags: dict[str, ReferenceTag], frame: Frame) -> None:
        self._frame = frame
        self._tags = {receiver_key(name): (name, tag) for name, tag in tags.items()}
        self._covered: dict[str, deque[bool]] = {name: deque(maxlen=_FIXES_KEPT) for name in tags}

    def without_them(self, fixes: list[FixRecord]) -> list[FixRecord]:
        """Return the fixes, leaving out those of reference tags."""
        if not self._tags:
            return fixes
        return [fix for fix in fixes if receiver_key(fix.device or "") not in self._tags]

    def observe(self, fixes: Iterable[FixRecord]) -> None:
        """For each fix of a reference tag, record whether its circle contains the tag's known position."""
        if not self._tags:
            return
        east, north = self._frame.metres_per_unit
        for fix in fixes:
            known = self._tags.get(receiver_key(fix.device or ""))
            if known is None or fix.x is None or fix.y is None or fix.radius is None:
                continue
            name, tag = known
            error = math.hypot((fix.x - tag.x) * east, (fix.y - tag.y) * north)
            self._covered[name].append(error <= fix.radius)

    def summary(self) -> dict[str, Any] | None:
        """Return the measured coverage, in which each tag counts the same, or None until a tag has reported."""
        coverage_by_tag = {name: round(sum(hits) / len(hits), 3) for name, hits in self._covered.items() if hits}
        if not coverage_by_tag:
            return None
        fix_count = sum(map(len, self._covered.values()))
        return {
            "coverage": round(sum(coverage_by_tag.values()) / len(coverage_by_tag), 3),
            "fixes": fix_count,
            "tags": coverage_by_tag,
        }
