# The input to hold until the next command.

# The stamp is that of the state answered. A safe command answers none: it has the present time
# and the frame_id "safe".
std_msgs/Header header

# In the order of the problem's model.inputs. Always finite.
float64[] u
