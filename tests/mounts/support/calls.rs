//! System calls that the standard library lacks.

use std::ffi::CStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// The error number of a call that must fail.
#[track_caller]
pub fn errno<T>(result: Result<T, impl Into<io::Error>>) -> i32 {
    result.err().expect("the call succeeded").into().raw_os_error().unwrap()
}

fn length(returned: isize) -> io::Result<usize> {
    usize::try_from(returned).map_err(|_| io::Error::last_os_error())
}

pub fn set_xattr(file: &File, name: &CStr, value: &[u8], flags: i32) -> io::Result<()> {
    let (fd, pointer) = (file.as_raw_fd(), value.as_ptr().cast());
    // SAFETY: the name ends in a zero, and the pointer goes with its slice's length.
    let returned = unsafe { libc::fsetxattr(fd, name.as_ptr(), pointer, value.len(), flags) };
    length(returned as isize).map(drop)
}

pub fn xattr(file: &File, name: &CStr) -> io::Result<Vec<u8>> {
    let mut value = vec![0; 1 << 16];
    let (fd, pointer) = (file.as_raw_fd(), value.as_mut_ptr().cast());
    // SAFETY: the name ends in a zero, and the pointer goes with its vector's length.
    let returned = unsafe { libc::fgetxattr(fd, name.as_ptr(), pointer, value.len()) };
    value.truncate(length(returned)?);
    Ok(value)
}

/// Copies between the files' present positions.
pub fn copy_file_range(from: &File, to: &File, most: usize) -> io::Result<usize> {
    let (from, to, here) = (from.as_raw_fd(), to.as_raw_fd(), std::ptr::null_mut());
    // SAFETY: both pointers may be null, and the rest are integers.
    length(unsafe { libc::copy_file_range(from, here, to, here, most, 0) })
}

/// A shared, writable mapping of the start of a file.
pub struct Mapping {
    start: *mut u8,
    length: usize,
}

impl Mapping {
    pub fn new(file: &File, length: usize) -> Self {
        let (access, anywhere) = (libc::PROT_READ | libc::PROT_WRITE, std::ptr::null_mut());
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let start =
            unsafe { libc::mmap(anywhere, length, access, libc::MAP_SHARED, file.as_raw_fd(), 0) };
        assert_ne!(start, libc::MAP_FAILED);
        Self { start: start.cast(), length }
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: it is mapped until the drop, and tests leave the file alone while they hold this.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.length) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping that `new` made, and no slice of it outlives `self`.
        unsafe { libc::munmap(self.start.cast(), self.length) };
    }
}
