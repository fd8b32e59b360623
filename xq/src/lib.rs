//! Bounded stacks and queues of indexes, in owned or shared memory.
