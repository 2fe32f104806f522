//! What the kernel, mount(8), systemd and the network expect of any filesystem.

mod caches;
mod helpers;
mod http;
mod listings;
mod locks;
mod ordering;
mod setid;
