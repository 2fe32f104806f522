//! The loads of `run.sh` that no standard tool makes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

const NODES: usize = 12;
const SAMPLES: usize = 10_000;
const SAMPLES_PER_TURN: usize = 100;

fn main() -> io::Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let number = |text: &str| text.parse::<usize>().map_err(io::Error::other);
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["sync-rounds", directory, seconds] => sync_rounds(directory.as_ref(), number(seconds)?),
        ["side-by-side", left, right] => write_side_by_side([left, right]),
        ["files", large, small, per_directory] => {
            compare_sizes([(large, 1_000_000), (small, 100_000)], number(per_directory)?)
        }
        _ => {
            eprintln!("this is a part of benches/filesystem/run.sh; run that");
            Ok(())
        }
    }
}

/// Writes 32 MiB to each of two files, 4 KiB to each in turn, and syncs them.
fn write_side_by_side(paths: [&str; 2]) -> io::Result<()> {
    let mut files = [File::create(paths[0])?, File::create(paths[1])?];
    for turn in 0..2 * 8192 {
        files[turn % 2].write_all(&[turn as u8; 4096])?;
    }
    files.iter().try_for_each(File::sync_all)
}

/// Prints how often a second twelve threads can each append 4 KiB to a file and sync it, all
/// waiting for the slowest. No filesystem that commits to twelve nodes can do better.
fn sync_rounds(directory: &Path, seconds: usize) -> io::Result<()> {
    let paths: Vec<_> = (0..NODES).map(|node| directory.join(format!("sync{node}"))).collect();
    let (barrier, is_over) = (Barrier::new(NODES + 1), AtomicBool::new(false));
    let (started, mut rounds) = (Instant::now(), 0);
    thread::scope(|scope| {
        for path in &paths {
            scope.spawn(|| {
                let mut file = File::create(&*path).expect("the directory is writable");
                while (barrier.wait(), !is_over.load(Ordering::Relaxed)).1 {
                    file.write_all(&[1; 4096]).and_then(|()| file.sync_data()).expect("it syncs");
                    barrier.wait();
                }
            });
        }
        while started.elapsed() < Duration::from_secs(seconds as u64) {
            barrier.wait();
            barrier.wait();
            rounds += 1;
        }
        is_over.store(true, Ordering::Relaxed);
        barrier.wait();
    });
    println!("{}", f64::from(rounds) / started.elapsed().as_secs_f64());
    paths.iter().try_for_each(fs::remove_file)
}

/// Fills each directory with its count of files, and prints what operations then cost in each.
/// They take short turns, so that the machine's drift falls on both alike.
fn compare_sizes(trees: [(&str, usize); 2], per_directory: usize) -> io::Result<()> {
    let mut samples = Vec::new();
    for (root, count) in trees {
        samples.push(fill(root.as_ref(), count, per_directory)?);
    }
    let time = |name: &str, operation: &dyn Fn(&Path) -> io::Result<()>| {
        // Dropping the kernel's names makes the daemons look each one up. The pause lets them
        // take in the kernel's notice that they are forgotten.
        fs::write("/proc/sys/vm/drop_caches", "2")?;
        thread::sleep(Duration::from_secs(1));
        let mut totals = [Duration::ZERO; 2];
        for first in (0..SAMPLES).step_by(SAMPLES_PER_TURN) {
            for (paths, total) in samples.iter().zip(&mut totals) {
                let started = Instant::now();
                paths[first..][..SAMPLES_PER_TURN].iter().try_for_each(|path| operation(path))?;
                *total += started.elapsed();
            }
        }
        for ((_, count), total) in trees.iter().zip(totals) {
            println!("{name}_us at_{count} {}", total.as_secs_f64() * 1e6 / SAMPLES as f64);
        }
        io::Result::Ok(())
    };
    time("stat", &|path| fs::metadata(path).map(drop))?;
    time("rename", &|path| fs::rename(path, path.with_extension("old")))?;
    time("delete", &|path| fs::remove_file(path.with_extension("old")))?;
    time("create", &|path| fs::write(path, [1; 100]))
}

/// Creates `count` files of 100 bytes, and returns a sample of them.
fn fill(root: &Path, count: usize, per_directory: usize) -> io::Result<Vec<PathBuf>> {
    let directory = |number: usize| root.join(format!("d{}", number / per_directory));
    let path = |number: usize| directory(number).join(format!("file-{number:07}"));
    for number in 0..count {
        if number.is_multiple_of(per_directory) {
            fs::create_dir(directory(number))?;
        }
        fs::write(path(number), [1; 100])?;
    }
    // A stride that shares no factor with the count scatters the samples and repeats none.
    Ok((0..SAMPLES).map(|index| path(index * 7919 % count)).collect())
}
