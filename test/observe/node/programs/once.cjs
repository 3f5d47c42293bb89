// Asks itself one question, and then ends in the way that its argument names.
const http = require('node:http');

const endings = {
  naturally: () => server.close(),
  exit: () => process.exit(7),
  throw() {
    throw new Error('uncaught');
  },
  'socket-error': (socket) => socket.removeAllListeners('error').destroy(new Error('unheard')),
};

const server = http.createServer((req, res) => res.end('ok'));
server.listen(0, '127.0.0.1', () => {
  http.get({ host: '127.0.0.1', port: server.address().port }, (res) => {
    const { socket } = res;
    res.resume().on('end', () => setImmediate(() => endings[process.argv[2] ?? 'naturally'](socket)));
    console.log(res.statusCode, require.main === module);
  });
});
