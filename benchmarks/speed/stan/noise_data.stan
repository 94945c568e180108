// The further data of a program with noise. A count is due after a segment that is `seen`, and the counter of
// reports is emptied before one that `restarts` it. `inputs` has each segment's births a day and its mean
// population.
array[T] int seen, restarts;
array[T] vector[2] inputs;
real radians, phase, seed_centre, seed_sd;
vector[8] nodes, log_weights;
