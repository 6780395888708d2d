"""The SDP in standard conic form: the paper's form and the compact one."""
