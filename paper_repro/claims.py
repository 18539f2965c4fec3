"""A statement of the paper, beside what we compute."""

from typing import NamedTuple


class Claim(NamedTuple):
    subject: str
    ours: str
    paper: str
    holds: bool

    def __str__(self) -> str:
        verdict = "ok" if self.holds else "MISMATCH"
        return f"{self.subject:<52} {self.ours:>38} {self.paper:>38}  {verdict}"


def near(subject: str, ours: float, paper: float, tolerance: float, form: str = ".10g") -> Claim:
    return Claim(subject, f"{ours:{form}}", f"{paper:{form}}", bool(abs(ours - paper) <= tolerance))


def within(subject: str, ours: float, lower: float, upper: float) -> Claim:
    return Claim(
        subject, f"{ours:.10g}", f"in [{lower:g}, {upper:g}]", bool(lower <= ours <= upper)
    )
