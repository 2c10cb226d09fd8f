"""The measurements that ``speed.py`` prints. Each group is a function that yields rows."""
