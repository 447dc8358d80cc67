"""The samplers of Shelton, Qin and Shetty (2018), against which the default is checked."""
