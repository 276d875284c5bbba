"""Run workflows: the engine, its plugins and the work folder."""
