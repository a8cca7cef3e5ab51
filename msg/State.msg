# A measured state, or on the topic `reference` a setpoint.

# The stamp says when the state was measured. Leave it zero to have the time of arrival used.
std_msgs/Header header

# In the order of the problem's model.states. In a setpoint, NaN leaves a state free.
float64[] x
