"""The nodes of our graphs: each reads files, calls one step, and names what it wrote."""
