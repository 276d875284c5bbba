"""Optimal designs (Pendse et al. 2010).

Equations and sections are that paper's. Shapes use its symbols: n volumes, m candidate models of q
columns each, and a design Z of p columns. Signals and effects are in noise SDs.
"""
