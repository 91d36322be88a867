"""Arithmetic in lanes that knows no model: functions, filters, linear systems and roots."""
