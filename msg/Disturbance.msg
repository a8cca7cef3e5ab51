# The measured disturbances, or a forecast of them.

# The stamp is the time of the first row. Leave it zero to mean the next tick.
std_msgs/Header header

# A row for each tick, in the order of the problem's model.disturbances, row after row.
# The last row is held.
float64[] values
