// R compiles only the files in this folder.
#include "library/src/pyprob_like.cpp"
