//! Answering reads, the small ones without leaving the thread that received them.
//!
//! Handing a read to another thread is what lets a deadline end the wait, but costs more than a
//! fast disk takes. So a few threads at a time go to the disk themselves, and leave their reply
//! where a lookout can take it over. A hung disk then keeps those threads, and no reader.

use std::io::{self, IoSlice};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use fuser::ReplyData;
use parking_lot::Mutex;

use super::replies::respond;
use crate::fs::Fs;
use crate::latency::Timer;
use crate::meta::Ino;
use crate::rack::spawn;

const SMALL_READ_BYTES: usize = 64 << 10;
/// How many of the daemon's threads hung disks can keep.
const SEATS: usize = 4;
const TAKE_OVER_AFTER: Duration = Duration::from_millis(100);

pub(super) struct Read {
    pub ino: Ino,
    pub offset: u64,
    pub length: usize,
    pub reply: ReplyData,
    pub timer: Timer,
}

pub(super) struct Reads {
    fs: Arc<Fs>,
    seats: [Seat; SEATS],
}

#[derive(Default)]
struct Seat {
    /// Held by the thread that is at the disk.
    taken: Mutex<()>,
    /// Whoever takes the read out answers it.
    unanswered: Mutex<Option<(Read, Instant)>>,
}

impl Reads {
    pub fn start(fs: Arc<Fs>) -> io::Result<Arc<Self>> {
        let reads = Arc::new(Self { fs, seats: Default::default() });
        let watched = Arc::downgrade(&reads);
        thread::Builder::new().name("lookout".into()).spawn(move || look_out(&watched))?;
        Ok(reads)
    }

    pub fn answer(&self, read: Read) {
        let Read { ino, offset, length, .. } = read;
        let mut seats = self.seats.iter().filter(|_| length <= SMALL_READ_BYTES);
        let Some((seat, taken)) = seats.find_map(|seat| Some((seat, seat.taken.try_lock()?)))
        else {
            return self.answer_within_deadlines(read);
        };
        *seat.unanswered.lock() = Some((read, Instant::now()));
        let bytes = self.fs.read_in_place(ino, offset, length);
        let Some((read, _)) = seat.unanswered.lock().take() else { return };
        drop(taken);
        let Some(bytes) = bytes else { return self.answer_within_deadlines(read) };
        self.fs.counters.read_bytes.fetch_add(bytes.len() as u64, Relaxed);
        read.reply.data(&bytes);
    }

    fn answer_within_deadlines(&self, Read { ino, offset, length, reply, timer: _timer }: Read) {
        respond!(reply, self.fs.read_parts(ino, offset, length), parts => {
            reply.data_vectored(&Vec::from_iter(parts.iter().map(|part| IoSlice::new(part))));
        });
    }
}

fn look_out(watched: &Weak<Reads>) {
    while let Some(reads) = watched.upgrade() {
        for seat in &reads.seats {
            let is_slow = |(_, since): &mut (Read, Instant)| since.elapsed() >= TAKE_OVER_AFTER;
            if let Some((read, _)) = seat.unanswered.lock().take_if(is_slow) {
                let reads = Arc::clone(&reads);
                spawn(move || reads.answer_within_deadlines(read));
            }
        }
        drop(reads);
        thread::sleep(TAKE_OVER_AFTER);
    }
}
