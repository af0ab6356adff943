"""A TCP proxy on loopback that can lose a server's answers."""

import socket
import threading
from contextlib import suppress


class Proxy:
    def __init__(self, target):
        host, port = target.rsplit(":", 1)
        self._target = host, int(port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets, self._pumps = [], []
        self._muted = set()
        self._allowance = None
        self._acceptor = threading.Thread(target=self._accept)
        self._acceptor.start()

    def lose_answers(self):
        """On the connections that are open now. Requests still arrive."""
        self._muted.update(self._sockets)

    def lose_answers_after(self, count):
        """Once the server has sent about so many more bytes."""
        self._allowance = count

    @property
    def is_losing(self):
        return bool(self._muted)

    def cut(self):
        """Breaks the connections that are open now. New ones work."""
        for own in list(self._sockets):
            with suppress(OSError):
                own.shutdown(socket.SHUT_RDWR)

    def close(self):
        """Also refuses new connections."""
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self.cut()
        for pump in self._pumps:
            pump.join()
        for own in [self._listener, *self._sockets]:
            own.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                self._sockets.append(client)
                server = socket.create_connection(self._target)
                self._sockets.append(server)
                for ends in ((client, server, False), (server, client, True)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._pumps.append(threading.Thread(target=self._pump, args=ends))
                    self._pumps[-1].start()

    def _pump(self, source, sink, are_answers):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if are_answers and self._allowance is not None:
                    self._allowance -= len(data)
                    if self._allowance < 0:
                        self._allowance = None
                        self.lose_answers()
                if not (are_answers and source in self._muted):
                    sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
