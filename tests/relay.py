"""A TCP relay on loopback, to put between clients and a real broker."""

import socket
import threading
from contextlib import suppress


class Relay:
    """Listens at once on a free `port`, and passes each connection on to `target_port`."""

    def __init__(self):
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port, self.target_port = self._listener.getsockname()[1], None
        self._links = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        _hang_up(self._listener)
        self._listener.close()
        self.cut()

    def silence(self):
        """The present connections stay open and carry nothing more, not even a close. New ones work."""
        for link in self._links.copy():
            link.is_silent = True

    def cut(self):
        """Close the present connections, so that every client must sign in again."""
        for link in self._links.copy():
            link.hang_up()
            self._links.discard(link)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        try:
            link = _Link(client, socket.create_connection(("127.0.0.1", self.target_port)))
        except OSError:
            client.close()
            return
        self._links.add(link)
        link.carry()
        if not link.is_silent:
            self._links.discard(link)
            link.close()


class _Link:
    def __init__(self, client, broker):
        self._ends, self.is_silent = (client, broker), False

    def carry(self):
        back = threading.Thread(target=self._forward, args=self._ends[::-1], daemon=True)
        back.start()
        self._forward(*self._ends)
        back.join()

    def _forward(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(1 << 16)) and not self.is_silent:
                sink.sendall(data)
        if not self.is_silent:
            with suppress(OSError):
                sink.shutdown(socket.SHUT_WR)

    def hang_up(self):
        for end in self._ends:
            _hang_up(end)

    def close(self):
        for end in self._ends:
            end.close()


def _hang_up(end):
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
