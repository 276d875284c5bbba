"""The weighted GLM, its noise model, and statistics across runs and subjects.

"Step N" in these modules is that step of the GLM in docs/methods.md, which has the references. Data
are volumes × locations, and effects have the data's unit: percent of the mean by default.
"""
