/* Preloaded into a process under test, to give it a bad disk or a wrong clock.
 *
 * FAULTS names a folder. While it holds a file of one of these names, then:
 *   full        writes to files fail with ENOSPC
 *   bad-fsync   fsync fails with EIO
 *   hung        fsync waits
 *   journal     each fsync is logged there, for a test that cuts the power
 * FAULTS_CLOCK_MILLIS moves the wall clock.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

/* Long enough that a kill is likely to find some bytes that are not yet fsynced. */
#define FSYNC_DELAY_MICROS 3000

static bool is_on(const char *fault, char path[PATH_MAX]) {
    const char *folder = getenv("FAULTS");
    snprintf(path, PATH_MAX, "%s/%s", folder ? folder : "", fault);
    return folder && access(path, F_OK) == 0;
}

static bool has_no_room(int fd) {
    char path[PATH_MAX];
    struct stat file;
    if (fd <= STDERR_FILENO || fstat(fd, &file) != 0 || !S_ISREG(file.st_mode) || !is_on("full", path))
        return false;
    errno = ENOSPC;
    return true;
}

ssize_t write(int fd, const void *bytes, size_t count) {
    return has_no_room(fd) ? -1 : syscall(SYS_write, fd, bytes, count);
}

ssize_t pwrite64(int fd, const void *bytes, size_t count, off64_t offset) {
    return has_no_room(fd) ? -1 : syscall(SYS_pwrite64, fd, bytes, count, offset);
}

/* A link keeps a file's bytes after it is unlinked, and its inode from being used again. */
static bool keep(const char *path, struct stat *file) {
    char link[PATH_MAX];
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0 || fstat(fd, file) != 0)
        return false;
    if (S_ISREG(file->st_mode)) {
        char source[64];
        snprintf(source, sizeof source, "/proc/self/fd/%d", fd);
        snprintf(link, sizeof link, "%s/%lu", getenv("FAULTS"), (unsigned long)file->st_ino);
        linkat(AT_FDCWD, source, AT_FDCWD, link, AT_SYMLINK_FOLLOW);
    }
    close(fd);
    return true;
}

/* One line of tab-separated fields: a file's inode and size, or a folder's path and then the name
 * and inode of each entry, with the inode 0 for a folder. */
static void describe(int fd, FILE *line) {
    char own[64], path[PATH_MAX] = {0}, child[2 * PATH_MAX];
    struct stat file;
    snprintf(own, sizeof own, "/proc/self/fd/%d", fd);
    if (!keep(own, &file) || readlink(own, path, sizeof path - 1) < 0)
        return;
    if (!S_ISDIR(file.st_mode)) {
        fprintf(line, "file\t%lu\t%lld\n", (unsigned long)file.st_ino, (long long)file.st_size);
        return;
    }
    DIR *folder = opendir(own);
    fprintf(line, "folder\t%s", path);
    for (struct dirent *entry; folder && (entry = readdir(folder));) {
        snprintf(child, sizeof child, "%s/%s", path, entry->d_name);
        if (entry->d_name[0] != '.' && keep(child, &file))
            fprintf(line, "\t%s\t%lu", entry->d_name, S_ISDIR(file.st_mode) ? 0 : (unsigned long)file.st_ino);
    }
    fputc('\n', line);
    if (folder)
        closedir(folder);
}

int fsync(int fd) {
    char path[PATH_MAX], *text = NULL;
    size_t length = 0;
    while (is_on("hung", path))
        usleep(10000);
    if (is_on("bad-fsync", path)) {
        errno = EIO;
        return -1;
    }
    if (!is_on("journal", path))
        return (int)syscall(SYS_fsync, fd);

    FILE *line = open_memstream(&text, &length);
    describe(fd, line);
    fclose(line);
    usleep(FSYNC_DELAY_MICROS);
    int journal = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
    bool is_logged = syscall(SYS_write, journal, text, length) == (long)length;
    close(journal);
    free(text);
    return is_logged ? 0 : -1;
}

int fdatasync(int fd) {
    return fsync(fd);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    static int (*real)(clockid_t, struct timespec *);
    if (!real)
        real = (int (*)(clockid_t, struct timespec *))dlsym(RTLD_NEXT, "clock_gettime");
    int outcome = real(clock, time);
    const char *millis = getenv("FAULTS_CLOCK_MILLIS");
    if (outcome == 0 && clock == CLOCK_REALTIME && millis) {
        long long nanos = time->tv_sec * 1000000000LL + time->tv_nsec + atoll(millis) * 1000000;
        *time = (struct timespec){.tv_sec = nanos / 1000000000, .tv_nsec = nanos % 1000000000};
    }
    return outcome;
}
