"""From the configuration's keys and files to the model's objects, in uK_CMB."""
