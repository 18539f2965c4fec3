"""One step of HBVM(k,s): its equation, the iterations that solve it, and its derivative."""
