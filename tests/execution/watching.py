"""See which steps are really computed."""

from pajax.execution import budget, dispatch, driver


def watch_single_steps(monkeypatch, note):
    """Make each chunk one step long, and call `note(state, steps)` before it is computed."""

    def watched(job, plan, programs, *rest):
        def advance(state, models, steps, count):
            note(state, steps)
            return programs.advance(state, models, steps, count)

        return driver.Driver(job, plan, programs._replace(advance=advance), *rest)

    monkeypatch.setattr(budget, "_CHUNK_SECONDS", 0)
    monkeypatch.setattr(dispatch, "Driver", watched)
