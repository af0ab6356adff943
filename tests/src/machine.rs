//! What differs between machines, and must not decide a test.

use std::process::Command;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// Lifts this process's soft limit on open files to the hard one, and gives that. All tests share
/// it, and as many run at once as there are cores.
pub fn raise_file_limit() -> u64 {
    let hard = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: hard, maximum: hard }).unwrap();
    hard.unwrap_or(u64::MAX)
}

/// The same program, with a hard limit on its open files.
pub fn with_file_limit(command: &Command, files: u64) -> Command {
    let mut limited = Command::new("sh");
    limited.arg("-c").arg(format!("ulimit -n {files} && exec \"$@\"")).arg("sh");
    limited.arg(command.get_program()).args(command.get_args());
    for (variable, value) in command.get_envs() {
        match value {
            Some(value) => limited.env(variable, value),
            None => limited.env_remove(variable),
        };
    }
    limited
}

/// Confines this thread, and the servers that it starts, to two cores. A server has a worker for
/// every two cores, each with a heap of its own, so a bound on its memory needs a number of them.
pub fn use_two_cores() {
    let (allowed, mut two) = (sched_getaffinity(None).unwrap(), CpuSet::new());
    (0..CpuSet::MAX_CPU)
        .filter(|&core| allowed.is_set(core))
        .take(2)
        .for_each(|core| two.set(core));
    sched_setaffinity(None, &two).unwrap();
}
