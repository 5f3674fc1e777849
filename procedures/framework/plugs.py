"""The plugs through which an OpenHTF phase reaches the bench and the operator."""

from concurrent.futures import Future, wait
from typing import Any

from procedures.acquisition.session import Session
from procedures.framework.background import in_background
from procedures.framework.htf import htf

_user_input = htf.plugs.user_input
_WITHDRAW_TRIES, _WITHDRAW_S = 40, 0.05


class RigPlug(htf.BasePlug):  # type: ignore[misc]
    """Ask for it with `@htf.plug(rig=RigPlug)`. `rig.session` drives the bench and the mounted fixture."""

    session: Session


class _OperatorPrompts(_user_input.UserInput):  # type: ignore[misc, name-defined]
    """OpenHTF's `UserInput`, with its prompts put to the operator at the station or in the terminal."""

    session: Session
    _answer: Future[str] | None = None

    def prompt(self, *arguments: Any, **options: Any) -> str:
        try:
            return str(super().prompt(*arguments, **options))
        finally:
            self.remove_prompt()

    def start_prompt(self, message: str, text_input: bool = False, *_: Any, **__: Any) -> str:
        if self._answer is not None and not self._answer.done():
            raise _user_input.MultiplePromptsError("Another prompt is still open")

        def ask() -> str:
            answer = self.session.ask(message, () if text_input else ("OK",))
            self.last_response = message, answer if text_input else ""
            self.logger.info("The operator answered %r to: %s", answer, message)
            return self.last_response[1]

        self._answer = in_background("prompt", ask)
        return message

    def wait_for_prompt(self, timeout_s: float | None = None) -> str:
        if self._answer is None or not wait([self._answer], timeout_s).done:
            raise _user_input.PromptUnansweredError("the operator did not answer in time")
        return self._answer.result()

    def remove_prompt(self) -> None:
        answer, self._answer = self._answer, None
        for _ in range(_WITHDRAW_TRIES):  # more than once, since the question may not have appeared yet
            if answer is None or answer.done():
                return
            self.session.withdraw_question()
            wait([answer], _WITHDRAW_S)


class RunPlugs:
    """OpenHTF makes plugs from classes, with no arguments, so each run has classes that hold its session."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._classes: dict[type, type] = {}

    def bound(self, plug: Any) -> Any:
        """This run's class for `RigPlug`, `UserInput` or a subclass of either. Any other plug is left as it is."""
        if not (isinstance(plug, type) and issubclass(plug, RigPlug | _user_input.UserInput)):
            return plug
        if plug not in self._classes:
            bases: tuple[type, ...] = (plug,) if issubclass(plug, RigPlug) else (plug, _OperatorPrompts)
            bases = bases[plug is _user_input.UserInput :]
            self._classes[plug] = type(plug.__name__, bases, {"session": self._session})
        return self._classes[plug]
