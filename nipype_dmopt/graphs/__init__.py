"""How the nodes connect. Each pipeline is defined here once.

A workflow hands its graph to Nipype, and an interface that works alone runs the same one `direct`.
"""
