//! A signal ends the wait for a lock on a shared pool, as it does on a local disk.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::thread::JoinHandleExt;
use std::{io, thread};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

use crate::support::*;

#[test]
#[ignore = "needs root and PostgreSQL"]
fn waiters_that_the_daemon_cannot_see_can_be_killed_and_leave_no_lock() {
    let cluster = Cluster::new();
    let mut command = cluster.command("unshare");
    command.args("--pid --kill-child rackfs mount --foreground pool mnt".split(' '));
    let mut daemon = command.spawn().unwrap();
    cluster.adopt(daemon.id());
    eventually("it is mounted", || cluster.run("mountpoint mnt").code == Some(0));
    let held = File::create(cluster.at("file")).unwrap();
    held.lock().unwrap();
    for with in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut waiter = cluster.command("flock").args(["mnt/file", "true"]).spawn().unwrap();
        let call = format!("/proc/{}/syscall", waiter.id());
        eventually("it waits", || {
            fs::read_to_string(&call).unwrap().starts_with(&format!("{} ", libc::SYS_flock))
        });
        // The kernel withdraws a request by itself until the daemon has read it.
        cluster.sh("ls mnt");
        signal(waiter.id(), with);
        eventually("it has ended", || waiter.try_wait().unwrap().is_some());
    }
    assert_eq!(cluster.run("flock --nonblock mnt/file true").code, Some(1));
    held.unlock().unwrap();
    cluster.sh("flock --nonblock mnt/file true");
    daemon.kill().and_then(|()| daemon.wait()).unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_handled_signal_interrupts_the_one_thread_that_it_is_sent_to() {
    extern "C" fn ignore(_: libc::c_int) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler does nothing, and no other test uses this signal.
    unsafe { sigaction(Signal::SIGUSR2, &action) }.unwrap();

    let cluster = Cluster::new();
    cluster.mount("");
    let held = File::create(cluster.at("file")).unwrap();
    held.lock().unwrap();
    let [interrupted, patient] = [(); 2].map(|()| {
        let file = File::open(cluster.at("file")).unwrap();
        // SAFETY: it takes two integers.
        thread::spawn(move || match unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        })
    });
    eventually("the wait is interrupted", || {
        // SAFETY: the thread has not been joined, so its id is valid.
        unsafe { libc::pthread_kill(interrupted.as_pthread_t(), libc::SIGUSR2) };
        interrupted.is_finished()
    });
    assert_eq!(errno(interrupted.join().unwrap()), libc::EINTR);
    assert!(!patient.is_finished());
    held.unlock().unwrap();
    patient.join().unwrap().unwrap();
}
