"""The front door: functions that run a study and return results that print themselves."""
