"""A Unix socket that leads to another, and lets a test meddle with what the server sends."""

import contextlib
import socket
import threading


class Relay:
    """`meddle` gets each piece that comes from the server, and returns what is passed on. With
    `only`, it gets just those of connections on which the client has sent these bytes."""

    def __init__(self, path, target):
        self.path, self.target = path, target
        self.meddle, self.only, self.chosen = None, b"", set()
        self.sockets = [socket.create_server(str(path), family=socket.AF_UNIX)]
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                client, server = self.sockets[0].accept()[0], socket.socket(socket.AF_UNIX)
                self.sockets += [client, server]
                if server.connect_ex(str(self.target)):
                    client.close()
                    continue
                for ends in (client, server, False), (server, client, True):
                    threading.Thread(target=self.pump, args=ends, daemon=True).start()

    def pump(self, source, sink, from_server):
        with contextlib.suppress(OSError):
            while piece := source.recv(2**20):
                if not from_server and self.only in piece:
                    self.chosen.add(source)
                meddles = from_server and self.meddle and sink in self.chosen
                sink.sendall(self.meddle(piece) if meddles else piece)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def close(self):
        for each in self.sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
