"""LowRankGLM: compare two conditions across subjects."""
