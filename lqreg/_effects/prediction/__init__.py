"""What turns a conditional prediction into a quantile of new observations.

A model adds its own offset, with the help of ``calibration``, and then an ``adjustment``, which may
use a group's ``history``. ``conditioning`` updates the effects of several factors by new rows.

With times, a ``forecast`` takes their place for known groups. It filters each group's ``series``
under a ``process``, and a ``rule`` turns the resulting ``outlook`` into a quantile.
"""
