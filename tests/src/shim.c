// Preloaded into a server, to fake its wall clock and its disk. shim.rs drives it.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

#define BILLION 1000000000LL

// The control file, which the test changes while the server runs.
static struct {
    _Atomic int64_t offset_ns, still_at_ns, syncs_to_fail, full;
    _Atomic int64_t fault, steps_left, step_fault;
    char sync_under[2048], full_under[2048], fault_under[2048];
} *control;

// What befalls the files under `fault_under`, for as long as it is set.
enum { SYNCS_HANG = 1, COMPACTION_HANGS, READS_FAIL, OPENS_ARE_DENIED };
// What befalls the write, sync or rename at which `steps_left` runs out.
enum { STEP_FAILS = 1, STEP_FINDS_NO_ROOM, STEP_IS_CUT_OFF };
#define CUT_OFF_EXIT 99

// A line of the trace: bytes about to be written, or with no length, a sync that began then.
struct event {
    uint64_t at_ns, inode, offset, length;
};

static int trace = -1;
static int (*real_clock_gettime)(clockid_t, struct timespec *);

__attribute__((constructor)) static void start(void) {
    real_clock_gettime = dlsym(RTLD_NEXT, "clock_gettime");
    int file = open(getenv("SHIM_CONTROL"), O_RDWR | O_CLOEXEC);
    control = mmap(NULL, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    trace = open(getenv("SHIM_TRACE"), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0600);
    if (control == MAP_FAILED || trace < 0) abort();
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    if (!control) return syscall(SYS_clock_gettime, clock, time);
    int result = real_clock_gettime(clock, time);
    if (result == 0 && clock == CLOCK_REALTIME) {
        int64_t ns = control->still_at_ns;
        if (!ns) ns = time->tv_sec * BILLION + time->tv_nsec + control->offset_ns;
        *time = (struct timespec){ns / BILLION, ns % BILLION};
    }
    return result;
}

static uint64_t monotonic_ns(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * BILLION + time.tv_nsec;
}

static int is_data(int fd, struct stat *file) {
    return control && fd > STDERR_FILENO && fstat(fd, file) == 0 && S_ISREG(file->st_mode);
}

static int is_under(int fd, const char *prefix) {
    char link[32], path[PATH_MAX] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    return readlink(link, path, sizeof path - 1) > 0 && !strncmp(path, prefix, strlen(prefix));
}

static int suffers(int fault, int fd) {
    return control && control->fault == fault && is_under(fd, control->fault_under);
}

// Says whether the step goes on. One that is cut off writes half of its bytes first.
static int take_step(int fd, const void *bytes, size_t length, off_t offset) {
    if (!control || !control->step_fault || --control->steps_left != 0) return 1;
    if (bytes) syscall(SYS_pwrite64, fd, bytes, length / 2, offset);
    if (control->step_fault == STEP_IS_CUT_OFF) _exit(CUT_OFF_EXIT);
    errno = control->step_fault == STEP_FAILS ? EIO : ENOSPC;
    return 0;
}

static int is_compacting(void) {
    char thread[17] = {0};
    prctl(PR_GET_NAME, thread);
    return !strcmp(thread, "compact");
}

static void note(struct event event) {
    if (syscall(SYS_write, trace, &event, sizeof event) != sizeof event) abort();
}

// A negative offset stands for the file's own position.
static int may_write(int fd, const void *bytes, off_t offset, size_t length) {
    struct stat file;
    if (!length || !is_data(fd, &file)) return 1;
    while (suffers(COMPACTION_HANGS, fd) && is_compacting()) usleep(10000);
    if (control->full && is_under(fd, control->full_under)) {
        errno = ENOSPC;
        return 0;
    }
    if (offset < 0) offset = fcntl(fd, F_GETFL) & O_APPEND ? file.st_size : lseek(fd, 0, SEEK_CUR);
    note((struct event){monotonic_ns(), file.st_ino, offset, length});
    return take_step(fd, bytes, length, offset);
}

ssize_t write(int fd, const void *bytes, size_t length) {
    return may_write(fd, bytes, -1, length) ? syscall(SYS_write, fd, bytes, length) : -1;
}

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) {
    if (!may_write(fd, bytes, offset, length)) return -1;
    return syscall(SYS_pwrite64, fd, bytes, length, offset);
}

ssize_t writev(int fd, const struct iovec *parts, int count) {
    size_t length = 0;
    for (int i = 0; i < count; i++) length += parts[i].iov_len;
    return may_write(fd, NULL, -1, length) ? syscall(SYS_writev, fd, parts, count) : -1;
}

static int sync_by(long call, int fd) {
    struct stat file;
    while (suffers(SYNCS_HANG, fd)) usleep(10000);
    if (!take_step(fd, NULL, 0, 0)) return -1;
    // Where steps are counted no real power cut can come, and there are too many to wait for.
    if (control && control->step_fault) call = SYS_getpid;
    if (!is_data(fd, &file)) return syscall(call, fd) < 0 ? -1 : 0;
    if (control->syncs_to_fail > 0 && is_under(fd, control->sync_under)) {
        control->syncs_to_fail--;
        errno = EIO;
        return -1;
    }
    uint64_t began_ns = monotonic_ns();
    int result = syscall(call, fd) < 0 ? -1 : 0;
    if (result == 0) note((struct event){began_ns, file.st_ino, 0, 0});
    return result;
}

int fsync(int fd) { return sync_by(SYS_fsync, fd); }

int fdatasync(int fd) { return sync_by(SYS_fdatasync, fd); }

int rename(const char *from, const char *to) {
    return take_step(-1, NULL, 0, 0) ? syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, 0) : -1;
}

ssize_t read(int fd, void *bytes, size_t length) {
    return suffers(READS_FAIL, fd) ? (errno = EIO, -1) : syscall(SYS_read, fd, bytes, length);
}

ssize_t pread64(int fd, void *bytes, size_t length, off64_t offset) {
    if (suffers(READS_FAIL, fd)) return errno = EIO, -1;
    return syscall(SYS_pread64, fd, bytes, length, offset);
}

int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & O_CREAT ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    if (control && control->fault == OPENS_ARE_DENIED &&
        !strncmp(path, control->fault_under, strlen(control->fault_under)))
        return errno = EACCES, -1;
    return syscall(SYS_openat, AT_FDCWD, path, flags | O_LARGEFILE, mode);
}
