/* The least that any UDP receiver does: it takes datagrams and counts them.
 *
 * Usage: floor PORT. It prints the count after its first two seconds of silence. Like the
 * relocator, it naps after a batch that was not full, so that it wakes less often. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

/* A slot is no power of two, so that the starts of the slots do not compete for one cache set. */
enum { BATCH = 64, DATAGRAM_BYTES = 65536 + 1088, NAP_MICROSECONDS = 2000 };

static void check(int status, const char *what) {
    if (status < 0) {
        perror(what);
        exit(1);
    }
}

int main(int argc, char **argv) {
    if (argc != 2) {
        fputs("usage: floor PORT\n", stderr);
        return 2;
    }
    int fd = socket(AF_INET, SOCK_DGRAM, 0), buffer_bytes = 64 << 20;
    check(fd, "socket");
    if (setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &buffer_bytes, sizeof buffer_bytes) < 0)
        check(setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer_bytes, sizeof buffer_bytes), "buffer");
    struct timeval silence = {.tv_sec = 2};
    check(setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &silence, sizeof silence), "timeout");
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    check(bind(fd, (struct sockaddr *)&address, sizeof address), "bind");

    static char datagrams[BATCH][DATAGRAM_BYTES];
    static struct iovec pieces[BATCH];
    static struct mmsghdr messages[BATCH];
    for (int at = 0; at < BATCH; at++) {
        pieces[at] = (struct iovec){datagrams[at], DATAGRAM_BYTES};
        messages[at].msg_hdr = (struct msghdr){.msg_iov = &pieces[at], .msg_iovlen = 1};
    }
    long count = 0;
    for (int silences = 0; silences < (count ? 1 : 30);) {
        int received = recvmmsg(fd, messages, BATCH, MSG_WAITFORONE, NULL);
        if (received < 0 && errno == EAGAIN) {
            silences++;
            continue;
        }
        check(received, "recvmmsg");
        count += received;
        silences = 0;
        if (received < BATCH)
            usleep(NAP_MICROSECONDS);
    }
    printf("%ld\n", count);
    return 0;
}
