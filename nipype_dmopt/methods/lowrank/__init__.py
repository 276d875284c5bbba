"""Where two conditions' responses differ, across subjects (Zhang et al. 2018).

Equations are that paper's, and so are the symbols: K conditions, of which the first two are the
*pair* to compare; L splines; J voxels; and P shapes for each condition, which is the *rank*.
Condition k's responses are Uₖ·Vₖ, for its shapes Uₖ (L × P) and their amplitudes Vₖ.
"""
