//! The codes, through the public library and without a mount. Every random choice is seeded.

mod equations;
mod kernels;
mod known_answers;
mod repair;
mod shapes;
mod stripe;
