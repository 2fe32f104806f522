//! A slow disk, as a library to preload. While the file `$LAG_FILE` exists, each sync and each read
//! of a file whose path contains `$LAG_PATH` first sleeps for as many seconds as that file says.

use std::ffi::{c_int, c_long, c_void};
use std::time::Duration;
use std::{env, fs, thread};

unsafe extern "C" {
    fn syscall(number: c_long, ...) -> c_long;
}

/// The numbers of `pread64`, `fsync` and `fdatasync`.
const CALLS: [c_long; 3] = if cfg!(target_arch = "x86_64") { [17, 74, 75] } else { [67, 82, 83] };

fn lag(descriptor: c_int) -> Option<()> {
    let path = fs::read_link(format!("/proc/self/fd/{descriptor}")).ok()?;
    path.to_str()?.contains(&env::var("LAG_PATH").ok()?).then_some(())?;
    let seconds = fs::read_to_string(env::var("LAG_FILE").ok()?).ok()?.trim().parse().ok()?;
    thread::sleep(Duration::from_secs(seconds));
    Some(())
}

/// # Safety
/// As for the C function.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pread64(file: c_int, to: *mut c_void, size: usize, at: i64) -> c_long {
    lag(file);
    // SAFETY: the caller's arguments go to the call that it meant to make.
    unsafe { syscall(CALLS[0], file, to, size, at) }
}

#[unsafe(no_mangle)]
pub extern "C" fn fsync(file: c_int) -> c_int {
    lag(file);
    // SAFETY: it takes no pointer.
    unsafe { syscall(CALLS[1], file) as c_int }
}

#[unsafe(no_mangle)]
pub extern "C" fn fdatasync(file: c_int) -> c_int {
    lag(file);
    // SAFETY: it takes no pointer.
    unsafe { syscall(CALLS[2], file) as c_int }
}
