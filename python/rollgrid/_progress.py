"""Shows what the binary writes to its standard error, wherever `sys.stderr` leads."""

import collections
import re
import sys
from collections.abc import Iterable

PROGRESS_LINE = re.compile(r" *(\d+ s) +(\d+)%  (.*)")
BAR_WIDTH = 24
KEPT_LINES = 20


def is_notebook() -> bool:
    return type(sys.stderr).__module__.startswith(("ipykernel.", "google.colab."))


class Relay:
    """A terminal gets the binary's own bar. A notebook gets one that is drawn here, and anything else gets lines."""

    def __init__(self, is_shown: bool) -> None:
        self.is_shown = is_shown
        self.is_needed = not (is_shown and sys.stderr is sys.__stderr__ and sys.stderr and sys.stderr.isatty())
        self.draws_bar = is_shown and is_notebook()
        self.lines: collections.deque[str] = collections.deque(maxlen=KEPT_LINES)
        self.bar_length = 0

    def variables(self) -> dict[str, str]:
        return {"ROLLGRID_PROGRESS_SECONDS": "0.5"} if self.draws_bar else {}

    def last_lines(self) -> str:
        return "\n".join(self.lines)

    def pass_on(self, output: Iterable[bytes]) -> None:
        for raw_line in output:
            line = raw_line.decode(errors="replace").rstrip("\n")
            self.lines.append(line)
            if self.draws_bar and (progress := PROGRESS_LINE.fullmatch(line)):
                self.draw_bar(*progress.groups())
            elif self.is_shown:
                self.clear_bar()
                self.write(line + "\n")
        self.clear_bar()

    def draw_bar(self, elapsed: str, percent: str, message: str) -> None:
        done = BAR_WIDTH * int(percent) // 100
        bar = f"{elapsed:>6} {'█' * done}{'░' * (BAR_WIDTH - done)} {percent:>3}%  {message}"
        self.write("\r" + bar.ljust(self.bar_length))
        self.bar_length = len(bar)

    def clear_bar(self) -> None:
        if self.bar_length:
            self.write("\r" + " " * self.bar_length + "\r")
            self.bar_length = 0

    def write(self, text: str) -> None:
        """Whatever happens to the stream, the binary's output must go on being read."""
        try:
            print(text, end="", file=sys.stderr, flush=True)
        except (OSError, ValueError):
            self.is_shown = self.draws_bar = False
