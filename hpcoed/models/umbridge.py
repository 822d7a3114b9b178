"""A model behind a UM-Bridge server."""

import itertools
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from hpcoed.errors import KeyProblem
from hpcoed.models.answers import Answer, PointFailed
from hpcoed.models.base import Model
from hpcoed.study import units
from hpcoed.study.checks import require_known
from hpcoed.study.schema.models import UmbridgeModel
from hpcoed.study.study_file import StudyFile

_GREETING_WITHIN = 30.0


def _within(seconds: float, request: Callable[[], Any]) -> Any:
    """The umbridge client has no timeout of its own."""
    answer: Future[Any] = Future()

    def ask() -> None:
        try:
            answer.set_result(request())
        except Exception as error:
            answer.set_exception(PointFailed(f"the server failed: {error!s:.400}"))

    threading.Thread(target=ask, daemon=True).start()
    try:
        return answer.result(min(seconds, threading.TIMEOUT_MAX))
    except TimeoutError:
        raise PointFailed(f"the server gave no answer within {seconds:g} s") from None


class ServerModel(Model):
    """The parameters, then the design variables, fill the server's input vectors in order."""

    def __init__(self, study: StudyFile, spec: UmbridgeModel, folder: Path) -> None:
        super().__init__(study, folder)
        self.identity += [spec.url, spec.name, spec.config]
        # The server knows its inputs and outputs by their places.
        self.input_keys = [f"{k} {name}" for k, name in enumerate(self.inputs)]
        self.output_keys = [f"{k} {name}" for k, name in enumerate(self.outputs)]
        try:
            import umbridge
        except ImportError:
            fix = 'Install it with pip install ".[umbridge]".'
            raise KeyProblem("model.kind", f"the umbridge package is missing. {fix}") from None
        url, self._config = spec.url.rstrip("/"), spec.config
        self._timeout = units.duration(spec.timeout)
        patience = min(self._timeout, _GREETING_WITHIN)
        try:
            offered = _within(patience, lambda: umbridge.supported_models(url))
            require_known("model.name", spec.name, offered, "a model of this server")
            self._client = _within(patience, lambda: umbridge.HTTPModel(url, spec.name))
            self._sizes = _within(patience, lambda: self._client.get_input_sizes(spec.config))
            outputs = _within(patience, lambda: self._client.get_output_sizes(spec.config))
        except PointFailed as failure:
            raise KeyProblem("model.url", f"{failure}. Start it, or correct the address.") from None
        asks = sum(self._sizes) == len(self.inputs)  # for the sizes of the noise too
        self._passed = [asks or name not in study.noise_parameters for name in self.inputs]
        for side, sizes, names, tables in (
            (
                "takes",
                self._sizes,
                [*itertools.compress(self.inputs, self._passed)],
                "parameters and design variables",
            ),
            ("gives", outputs, self.outputs, "observables"),
        ):
            if sum(sizes) != len(names):
                what = "input" if side == "takes" else "output"
                raise KeyProblem(
                    "model.name",
                    f"'{spec.name}' at {url} {side} {sum(sizes)} numbers (its {what} sizes are "
                    f"{sizes}), but the study has {len(names)} {tables} ({', '.join(names):.200}). "
                    "List one for each number, in the server's order, or correct model.config.",
                )

    def solve_point(self, point: list[float]) -> Answer:
        numbers = itertools.compress(point, self._passed)
        vectors = [list(itertools.islice(numbers, size)) for size in self._sizes]

        def request() -> list[float]:
            answer = [float(x) for vector in self._client(vectors, self._config) for x in vector]
            if len(answer) != len(self.outputs):
                raise ValueError(f"it gave {len(answer)} numbers, and declared {len(self.outputs)}")
            return answer

        return Answer(_within(self._timeout, request), {})
