"""From whatever a user holds in memory to validated data.

Every table takes the same two steps: ``roles`` says what each column and level is, and ``timeline``
cuts the rows into trials.
"""
