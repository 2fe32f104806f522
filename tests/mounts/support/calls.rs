//! System calls that the standard library lacks.

use std::ffi::{CStr, CString};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The error number of a call that must fail.
#[track_caller]
pub fn errno<T>(result: Result<T, impl Into<io::Error>>) -> i32 {
    result.err().expect("the call succeeded").into().raw_os_error().unwrap()
}

pub fn c_path(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).unwrap()
}

/// A range of bytes to lock with `fcntl`.
pub fn lock_range(kind: i32, l_start: i64, l_len: i64) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: libc::SEEK_SET as i16, l_start, l_len, l_pid: 0 }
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

/// `pwritev2` with the `RWF_` flags given.
pub fn write_with(file: &File, bytes: &[u8], offset: i64, flags: i32) -> io::Result<usize> {
    let part = libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    // SAFETY: there is one part, which is only read, and its pointer goes with its slice's length.
    length(unsafe { libc::pwritev2(file.as_raw_fd(), &part, 1, offset, flags) })
}

/// The same through `io_submit`. Returns once the write is reported complete.
pub fn write_queued(file: &File, bytes: &[u8], offset: i64, flags: i32) -> io::Result<usize> {
    const PWRITE: u16 = 1;
    let (mut context, mut event, one) = (0_usize, [0_i64; 4], 1_usize);
    // SAFETY: the request is all integers. It, the bytes and the event, which is as long as an
    // `io_event`, outlive the context, whose destruction waits for the write.
    let completed = unsafe {
        let mut request: libc::iocb = std::mem::zeroed();
        (request.aio_lio_opcode, request.aio_fildes) = (PWRITE, file.as_raw_fd() as u32);
        (request.aio_buf, request.aio_nbytes) = (bytes.as_ptr() as u64, bytes.len() as u64);
        (request.aio_offset, request.aio_rw_flags) = (offset, flags);
        let (requests, no_timeout) = ([&raw mut request], std::ptr::null::<libc::timespec>());
        assert_eq!(libc::syscall(libc::SYS_io_setup, one, &raw mut context), 0);
        assert_eq!(libc::syscall(libc::SYS_io_submit, context, one, requests.as_ptr()), 1);
        let completed =
            libc::syscall(libc::SYS_io_getevents, context, one, one, &raw mut event, no_timeout);
        libc::syscall(libc::SYS_io_destroy, context);
        completed
    };
    assert_eq!(completed, 1);
    usize::try_from(event[2]).map_err(|_| io::Error::from_raw_os_error(-event[2] as i32))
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
        // A child process would have the pages written back as it let go of them.
        // SAFETY: this is the mapping just made, and no child of a test uses it.
        assert_eq!(unsafe { libc::madvise(start, length, libc::MADV_DONTFORK) }, 0);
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
