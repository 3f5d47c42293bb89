// HTTP/2 programs that get stuck, each on a port of its own, and healthy ones that look like them.
import { once } from 'node:events';
import http2 from 'node:http2';

const ignore = () => {};

async function serve(handle) {
  const server = http2.createServer().on('stream', (stream, headers) => handle(stream.on('error', ignore), headers));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  return { server, port, connect: () => http2.connect(`http://127.0.0.1:${port}`).on('error', ignore) };
}

async function relaying(cancels) {
  const back = await serve((stream) => stream.write('event'));
  const upstream = back.connect();
  const { port, connect } = await serve((stream) => {
    const request = upstream.request({ ':path': '/feed' });
    request.on('data', (chunk) => stream.write(chunk));
    if (cancels) stream.on('close', () => request.close(http2.constants.NGHTTP2_CANCEL));
  });
  const stream = connect().request({ ':path': '/watch' });
  await once(stream, 'data');
  stream.close(http2.constants.NGHTTP2_CANCEL);
  return { port, back: back.port };
}

const SCENES = {
  orphan: () => relaying(false),
  cancelled: () => relaying(true),

  async shutdown() {
    const { server, port, connect } = await serve((stream) => stream.write('event'));
    await once(connect().request({ ':path': '/events' }), 'data');
    server.close();
    return { port };
  },

  async ignoredTimer() {
    const { port, connect } = await serve(ignore);
    connect().request().setTimeout(100, ignore);
    return { port };
  },

  /** It fits the stream's window, so nothing waits for it. */
  async unreadSmall() {
    const { port, connect } = await serve((stream) => stream.end('ok'));
    await once(connect().request(), 'response');
    return { port };
  },

  async unreadLarge() {
    const { port, connect } = await serve((stream) => stream.end(Buffer.alloc(2 ** 24)));
    await once(connect().request(), 'response');
    return { port };
  },

  /** One long write, taken a little at a time. */
  async slowReader() {
    const { port, connect } = await serve((stream) => stream.end(Buffer.alloc(2 ** 26)));
    const stream = connect().request();
    setInterval(() => stream.read(), 50);
    return { port };
  },
};

const played = await Promise.all(Object.entries(SCENES).map(async ([name, play]) => [name, await play()]));
console.log('played', JSON.stringify(Object.fromEntries(played)));
