// The data of every program. There are T segments of time, and D free variables.
int T, D;
array[T] int counts;
array[T] real times, widths;
array[D] int kind;
vector[D] location, scale;
// The solver is "rk45" (1) or "ckrk" (2) with these tolerances, or "rk4" (3) with this many steps a segment.
int solver, steps;
real rtol, atol;
