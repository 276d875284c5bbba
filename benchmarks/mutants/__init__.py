"""Put one small fault at a time into the code that computes numbers, and see if a test fails.

mutmut makes the faults. Its own runner starts pytest for every one, tries the tests in no order,
and credits a shared fixture to one test alone. So the tests are run from here.
"""
