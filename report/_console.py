"""Rich's console, for a command whose reader may go away."""

from rich.console import Console


class PipeConsole(Console):
    def on_broken_pipe(self) -> None:
        self.quiet = True
        raise BrokenPipeError  # rich would exit by itself; the command group decides that
